"""The harvester's own record of what it cut, held against the fellings that the lidar saw."""
