# Example costmaps for Nav2, for a machine 3 m wide and 8 m long. Merge them into your own Nav2 parameters, start
# the perception node with node.base_frame set to base_link, and give the planner `allow_unknown: false`.
global_costmap:
  global_costmap:
    ros__parameters:
      global_frame: map
      robot_base_frame: base_link
      footprint: "[[4.0, 1.5], [4.0, -1.5], [-4.0, -1.5], [-4.0, 1.5]]"
      update_frequency: 1.0  # its size and resolution are those of the map
      track_unknown_space: true  # unseen ground is not free
      trinary_costmap: false  # or every graded cell would be free
      lethal_cost_threshold: 100
      plugins: [stand, inflation]
      stand:
        plugin: nav2_costmap_2d::StaticLayer
        map_topic: /tree_perception/drive_cost  # or /tree_perception/map, for free and occupied alone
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
        # A rolling static layer would clear the map at the footprint's coordinates in odom, which is somewhere else.
        footprint_clearing_enabled: false
      work_zone:
        plugin: nav2_costmap_2d::ObstacleLayer
        # 1 is the maximum. 2 drops every obstacle over an unknown cell, and on Humble the whole layer. The price is
        # that a ray to an obstacle frees the unknown cells under it: here only, and not for the planner.
        combination_method: 1
        footprint_clearing_enabled: true
        # The ground is already removed, and Nav2 measures heights in odom, where a hill would exceed any usual limit.
        min_obstacle_height: -1000.0
        max_obstacle_height: 1000.0
        observation_sources: obstacles
        obstacles:
          topic: /tree_perception/obstacles
          data_type: PointCloud2
          expected_update_rate: 0.5  # seconds, not hertz. Without obstacles for this long, the controller stops
          marking: true
          clearing: true
          min_obstacle_height: -1000.0
          max_obstacle_height: 1000.0
          obstacle_max_range: 15.0  # machine.work_zone_m
          raytrace_max_range: 16.0  # further, or a mark at the edge is never cleared
      inflation:
        plugin: nav2_costmap_2d::InflationLayer
        inflation_radius: 4.5
        cost_scaling_factor: 1.5

# Only if Nav2 is to manage the node too. It keeps no bond, so it needs a manager of its own that expects none.
lifecycle_manager_perception:
  ros__parameters:
    node_names: [tree_perception]
    autostart: true
    bond_timeout: 0.0

tree_perception:
  ros__parameters:
    node:
      autostart: false
      base_frame: base_link
