"""What surrounds the machine: trees, terrain, occupancy, and the saved map."""
