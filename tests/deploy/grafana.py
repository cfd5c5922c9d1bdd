"""Fills in a dashboard's variables and asks its queries, as Grafana's documentation describes."""

import re


def as_regex(value):
    """Grafana's `regex` format, which escapes the slash too."""
    if isinstance(value, list):
        return "(" + "|".join(map(as_regex, value)) + ")"
    return re.sub(r"[\\^$*+?.()|[\]{}/]", r"\\\g<0>", value)


class View:
    """A dashboard opened at a time. Each variable has the value chosen, or else all its options."""

    def __init__(self, board, deployment, prometheus, now, **chosen):
        self._deployment, self._prometheus, self._now = deployment, prometheus, now
        self._since = now - 3600 * int(re.fullmatch(r"now-(\d+)h", board["time"]["from"])[1])
        self.panels = {panel["title"]: panel for panel in board["panels"]}
        assert len(self.panels) == len(board["panels"])
        self.values = {}
        for variable in board["templating"]["list"]:
            if variable["type"] == "query":
                name, options = variable["name"], self._options(variable)
                assert options, name
                self.values[name] = options if variable["multi"] else chosen.get(name, options[0])
                assert variable["multi"] or self.values[name] in options

    def rows(self, title):
        """Of all the panel's queries."""
        panel = self.panels[title]
        return [row for target in panel["targets"] for row in self.ask(panel, target)]

    def ask(self, panel, target):
        if target["datasource"]["type"] == "influxdb":
            return self._influx(target["query"], panel.get("interval"))
        query = self._fill(target["expr"], job="|".join(self.values["job"]), __rate_interval="1m")
        if target.get("instant"):
            found = self._prometheus.ask("query", query=query, time=self._now)["result"]
        else:
            span = {"start": self._now - 120, "end": self._now, "step": 1}
            found = self._prometheus.ask("query_range", query=query, **span)["result"]
        return [
            {**series["metric"], "value": float(value)}
            for series in found
            for _, value in series.get("values") or [series["value"]]
            if value != "NaN"
        ]

    def _options(self, variable):
        if variable["datasource"]["type"] == "influxdb":
            return [row["value"] for row in self._influx(variable["query"])]
        metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable["query"]).groups()
        return self._prometheus.ask(f"label/{label}/values", **{"match[]": metric})

    def _influx(self, query, interval=None):
        since, now = int(1000 * self._since), int(1000 * self._now)
        macros = {"timeFilter": f"time >= {since}ms and time <= {now}ms", "__to": str(now)}
        macros |= {"__interval": interval} if interval else {}
        return self._deployment.servers.query(self._fill(query, **macros), self._deployment.name)

    def _fill(self, query, **plain):
        """In one pass, so that a value is never read as a variable. An unknown name raises."""

        def value(match):
            return as_regex(self.values[match[1]]) if match[1] else plain[match[2] or match[3]]

        return re.sub(r"\$\{(\w+):regex\}|\$\{(\w+)\}|\$(\w+)", value, query)
