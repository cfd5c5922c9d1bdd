"""The stages and the tools around them. Knows nothing of Kafka or Faust."""
