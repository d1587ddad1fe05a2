# Example costmaps for Nav2, for a machine 3 m wide and 8 m long. Merge them into your own Nav2 parameters, start
# the perception node with node.base_frame set to base_link, and give the planner `allow_unknown: false`.
global_costmap:
  global_costmap:
    ros__parameters:
      global_frame: map
      robot_base_frame: base_link
      footprint: "[[4.0, 1.5], [4.0, -1.5], [-4.0, -1.5], [-4.0, 1.5]]"
      resolution: 0.25
      update_frequency: 1.0
      track_unknown_space: true  # unseen ground is not free
      plugins: [stand, inflation]
      stand:
        plugin: nav2_costmap_2d::StaticLayer
        map_topic: /tree_perception/map
        map_subscribe_transient_local: true
        footprint_clearing_enabled: true  # the lidar never sees the ground under the machine
      inflation:
        plugin: nav2_costmap_2d::InflationLayer
        inflation_radius: 4.5
        cost_scaling_factor: 1.5

local_costmap:
  local_costmap:
    ros__parameters:
      global_frame: odom
      robot_base_frame: base_link
      footprint: "[[4.0, 1.5], [4.0, -1.5], [-4.0, -1.5], [-4.0, 1.5]]"
      rolling_window: true
      width: 30
      height: 30
      resolution: 0.25
      update_frequency: 5.0
      track_unknown_space: true
      plugins: [stand, work_zone, inflation]
      stand:
        plugin: nav2_costmap_2d::StaticLayer
        map_topic: /tree_perception/map
        map_subscribe_transient_local: true
        footprint_clearing_enabled: true
      work_zone:
        plugin: nav2_costmap_2d::ObstacleLayer
        combination_method: 2  # its rays never turn unknown ground into free ground
        # The ground is already removed, and Nav2 measures heights in odom, where a hill would exceed any usual limit.
        min_obstacle_height: -1000.0
        max_obstacle_height: 1000.0
        observation_sources: obstacles
        obstacles:
          topic: /tree_perception/obstacles
          data_type: PointCloud2
          marking: true
          clearing: true
          min_obstacle_height: -1000.0
          max_obstacle_height: 1000.0
          obstacle_max_range: 15.0
          raytrace_max_range: 15.0
      inflation:
        plugin: nav2_costmap_2d::InflationLayer
        inflation_radius: 4.5
        cost_scaling_factor: 1.5
