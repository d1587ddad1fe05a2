"""Where the sensor is: registration, loop closure and relocalisation."""
