# Three groups that scale on their own. Each takes any key of `worker`.
kafka:
  partitions: 12

groups:
  intake:
    stages: [denoise, regime]
    autoscaling: {mode: lag, minReplicas: 2}
  estimate:
    stages: [soc, health, faults, grid]
    autoscaling: {mode: cpu, minReplicas: 2, maxReplicas: 8}
    resources:
      requests: {cpu: "1"}
  sink:
    stages: [sink]
    replicas: 2
