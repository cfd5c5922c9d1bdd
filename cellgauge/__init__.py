"""State of charge, health and faults for battery fleets."""
