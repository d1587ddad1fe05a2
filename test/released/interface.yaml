calls:
  Cloud: [points, origin, intensity=, classification=, crs_wkt=, metres_per_unit=, warnings=]
  DrivePipeline: [settings=]
  Result: [kind, trees, area_m2=, in_area=, summary=, warnings=, crs_wkt=, metres_per_unit=, trajectory=, grids=, health=,
    canopies=]
  Scan: [stamp_ns, points, offsets_s=, frame_id=]
  Tree: [id, x, y, z, dbh_m=, dbh_sigma_m=, height_m=, crown_area_m2=, state=, lean_deg=, lean_azimuth_deg=, volume_m3=,
    volume_extrapolated_m3=, fate=, curve=]
  compare_surveys: [before, after, settings, progress=]
  detect_trees: [clouds, settings=, progress=]
  load_settings: [preset=, config=, overrides=, node=]
  open_recording: [path, settings=]
  read_survey: [paths, settings=]
  read_trees: [path]
  write_result: [result, folder, extras=, settings=]
  DrivePipeline.warm_up: []
  DrivePipeline.process: [scan]
  DrivePipeline.track: [scan]
  DrivePipeline.obstacles: []
  DrivePipeline.update_map: []
  DrivePipeline.trees: []
  DrivePipeline.grids: []
  DrivePipeline.path: []
  DrivePipeline.save_map: [path]
  DrivePipeline.load_map: [path]
  DrivePipeline.reset: []
  DrivePipeline.close: []
  DrivePipeline.result: []
flags:
  run: [--out, --topic, --map, --preset, --config, --set]
  detect: [--out, --method, --scheduler, --topic, --labelled, --preset, --config, --set]
  change: [--out, --topic, --map, --scheduler, --preset, --config, --set]
  view: [--picture, --topic, --preset, --config, --set]
  node: [--out, --map, --preset, --config, --set]
  survey-node: [--out, --method, --preset, --config, --set]
  replay: [--topic, --rate, --loop, --clock, --tf, --no-wait, --preset, --config, --set]
  simulate: [--out, --seed, --scans, --variant, --preset, --config, --set]
  evaluate: [--radius, --preset, --config, --set]
  settings: [--write-reference, --preset, --config, --set]
scenes: [pine, spruce, slope, harvest, clearing, loop, rows, long, demo, sample, tls-single, tls-multi, saplings, als,
  street, change]
variants: [velodyne, ouster, hesai, livox, nebula, organised, untimed, gap, glitches, snow, upside-down, ros1, sqlite,
  compressed, truncated]
presets:
  default: {}
  paper: {tracking.method: lines, rld.smoothing_m: 0.2}
  saplings: {survey.min_dbh_m: 0.0, survey.thinning_m: 0.01}
  street: {survey.reject_poles: true}
settings:
  input.topic: {saved: ''}
  input.sweep_s:
    saved: 0.1
    allowed: [0, 1]
  input.stamp_at:
    saved: end
    allowed: [start, middle, end]
  input.velodyne_model: {saved: ''}
  input.velodyne_calibration: {saved: ''}
  input.unit:
    saved: auto
    allowed: [auto, m, cm, mm, ft, us-ft]
  input.crs: {saved: ''}
  input.max_points:
    saved: 2000000000
    allowed: [1]
  ground.cell_m:
    saved: 1.0
    allowed: [0.1, 20]
  ground.pike_sr:
    saved: 4.6
    allowed: [0, 6.28]
  ground.pit_sr:
    saved: 9.0
    allowed: [6.29, 12.57]
  ground.steepest_deg:
    saved: 25.0
    allowed: [5, 89]
  ground.longest_side_m:
    saved: 20.0
    allowed: [1, 200]
  ground.use_classes: {saved: true}
  rld.low_m:
    saved: 0.5
    allowed: [0, 5]
  rld.high_m:
    saved: 4.0
    allowed: [1, 20]
  rld.cell_m:
    saved: 0.2
    allowed: [0.05, 1]
  rld.full_range_m:
    saved: 20.0
    allowed: [1, 100]
  rld.smoothing_m:
    saved: 0.2
    allowed: [0.01, 1]
  rld.ring_inner_m:
    saved: 1.7
    allowed: [0.2, 10]
  rld.ring_width_m:
    saved: 0.4
    allowed: [0.1, 5]
  rld.threshold:
    saved: 0.4
    allowed: [0, 10]
  rld.separation_m:
    saved: 0.5
    allowed: [0.1, 5]
  rld.roi_m:
    saved: 0.25
    allowed: [0.05, 1]
  rld.max_spread_m:
    saved: 0.055
    allowed: [0.01, 1]
  rld.lines:
    saved: 20
    allowed: [3, 200]
  tracking.method:
    saved: lines
    allowed: [surfaces, lines]
  tracking.keyframe_m:
    saved: 0.5
    allowed: [0.05, 5]
  tracking.min_range_m:
    saved: 0.8
    allowed: [0, 10]
  tracking.range_noise_m:
    saved: 0.02
    allowed: [0.002, 0.1]
  tracking.beam_divergence_mrad:
    saved: 3.0
    allowed: [0, 10]
  tracking.acceleration_m_s2:
    saved: 1.5
    allowed: [0.05, 50]
  tracking.turn_acceleration_deg_s2:
    saved: 40.0
    allowed: [1, 2000]
  tracking.close_loops: {saved: true}
  tracking.resume_after_s:
    saved: 10.0
    allowed: [0, 1000000.0]
  machine.reach_m:
    saved: 11.0
    allowed: [1, 30]
  machine.work_zone_m:
    saved: 15.0
    allowed: [1, 30]
  machine.footprint_m:
    saved: 3.0
    allowed: [0.5, 8]
  machine.height_m:
    saved: 4.0
    allowed: [1, 8]
  machine.max_step_m:
    saved: 0.6
    allowed: [0.1, 2]
  machine.max_slope_deg:
    saved: 35.0
    allowed: [1, 80]
  machine.mask: {saved: ''}
  machine.learn_mask: {saved: true}
  map.file: {saved: ''}
  map.save_every_s:
    saved: 2.0
    allowed: [0.1, 3600]
  map.window_m:
    saved: 160.0
    allowed: [40, 1000]
  map.max_dbh_sigma_m:
    saved: 0.02
    allowed: [0.002, 0.2]
  survey.method:
    saved: slices
    allowed: [auto, rld, slices, image-objects, saplings, voxels, principal-direction, projection]
  survey.min_dbh_m:
    saved: 0.05
    allowed: [0, 2]
  survey.max_dbh_m:
    saved: 1.5
    allowed: [0.1, 10]
  survey.max_lean_deg:
    saved: 30.0
    allowed: [1, 45]
  survey.reject_poles: {saved: false}
  survey.thinning_m:
    saved: 0.025
    allowed: [0.002, 0.5]
  survey.align: {saved: true}
  survey.tile_m:
    saved: 100.0
    allowed: [5, 200]
  survey.buffer_m:
    saved: 8.0
    allowed: [1, 50]
  survey.slices.lowest_m:
    saved: 1.0
    allowed: [0.2, 20]
  survey.slices.step_m:
    saved: 0.5
    allowed: [0.1, 5]
  survey.slices.count:
    saved: 9
    allowed: [2, 60]
  survey.slices.agreeing:
    saved: 3
    allowed: [2, 60]
  survey.image_objects.height_m:
    saved: 1.3
    allowed: [0.5, 20]
  survey.image_objects.buffer_m:
    saved: 0.05
    allowed: [0, 0.5]
  survey.image_objects.min_shape_index:
    saved: 0.6
    allowed: [0, 1]
  survey.saplings.max_gap_m:
    saved: 1.5
    allowed: [0, 10]
  survey.saplings.max_bend_m:
    saved: 0.05
    allowed: [0.005, 1]
  survey.saplings.min_length_m:
    saved: 1.0
    allowed: [0.1, 20]
  survey.voxels.low_vegetation_m:
    saved: 0.8
    allowed: [0, 20]
  survey.voxels.seed_share_of_canopy:
    saved: 0.7
    allowed: [0.1, 1]
  survey.principal_direction.neighbours:
    saved: 30
    allowed: [5, 200]
  survey.principal_direction.subset_angle_deg:
    saved: 15.0
    allowed: [1, 90]
  survey.principal_direction.max_flatness:
    saved: 0.4
    allowed: [0, 1]
  survey.principal_direction.max_elongation:
    saved: 0.9
    allowed: [0, 1]
  survey.principal_direction.growth_angle_deg:
    saved: 12.0
    allowed: [1, 90]
  survey.projection.intensity_filter: {saved: true}
  survey.projection.directions:
    saved: 113
    allowed: [1, 2000]
  survey.projection.max_angle_deg:
    saved: 15.0
    allowed: [0, 45]
  survey.projection.min_height_m:
    saved: 18.0
    allowed: [1, 100]
  survey.projection.max_discontinuity:
    saved: 1.4
    allowed: [0, 100]
  survey.projection.min_clear_parts:
    saved: 15
    allowed: [0, 500]
  change.neighbours:
    saved: 10
    allowed: [1, 50]
  change.threshold_m:
    saved: 0.5
    allowed: [0.05, 5]
  change.link_m:
    saved: 1.0
    allowed: [0.1, 5]
  change.seed_m:
    saved: 1.5
    allowed: [0, 10]
  change.min_points:
    saved: 100
    allowed: [1, 100000]
  change.min_height_m:
    saved: 5.0
    allowed: [1, 50]
  change.max_shift_m:
    saved: 5.0
    allowed: [0, 30]
  change.gap_m:
    saved: 3.0
    allowed: [1, 30]
  change.tile_m:
    saved: 100.0
    allowed: [10, 500]
  change.buffer_m:
    saved: 20.0
    allowed: [5, 50]
  change.map_file: {saved: ''}
  change.before: {saved: ''}
  change.after: {saved: ''}
  tiles.scheduler: {saved: ''}
  tiles.workers:
    saved: 0
    allowed: [0, 256]
  tiles.timeout_s:
    saved: 10.0
    allowed: [0.1, 3600]
  node.autostart: {saved: true}
  node.output: {saved: ''}
  node.reliability:
    saved: auto
    allowed: [auto, reliable, best_effort]
  node.scan_timeout_s:
    saved: 1.5
    allowed: [0.1, 60]
  node.publish_period_s:
    saved: 1.0
    allowed: [0.1, 60]
  node.map_frame: {saved: map}
  node.odom_frame: {saved: odom}
  node.base_frame: {saved: base_link}
  node.mount:
    saved: [1.0, 0.0, 2.5, 0.0, 15.0, 0.0]
  node.mount_wait_s:
    saved: 0.03
    allowed: [0, 1]
  node.mount_max_age_s:
    saved: 0.2
    allowed: [0, 10]
  node.publish_tf: {saved: true}
results:
  drive:
    files: [elevation.tif, map.pgm, map.yaml, picture.png, report.html, slope.tif, stem_curves.csv, summary.json, trajectory.tum,
      trees.csv]
    columns: [id, x, y, z, dbh_m, dbh_sigma_m, height_m, crown_area_m2, state, lean_deg, lean_azimuth_deg, volume_m3,
      volume_extrapolated_m3, fate]
    summary: [format_version, version, kind, trees, warnings, stand.area_m2, stand.before.stems, stand.before.stems_with_dbh,
      stand.before.stems_per_ha, stand.before.basal_area_m2_per_ha, stand.before.mean_dbh_m, stand.before.mean_height_m,
      stand.before.volume_m3, stand.after.stems, stand.after.stems_with_dbh, stand.after.stems_per_ha, stand.after.basal_area_m2_per_ha,
      stand.after.mean_dbh_m, stand.after.mean_height_m, stand.after.volume_m3, stand.felled.stems, stand.felled.stems_with_dbh,
      stand.felled.stems_per_ha, stand.felled.basal_area_m2_per_ha, stand.felled.mean_dbh_m, stand.felled.mean_height_m,
      stand.felled.volume_m3, poses, distance_m, scans_by_state.tracking, source, topic, clouds_skipped, scans, keyframes,
      states.tracking, cpu_ms_per_scan.tracking, cpu_ms_per_scan.stems and ground, cpu_ms_per_scan.terrain and felling,
      cpu_ms_per_scan.tree map, loops_closed, settings, files]
  survey:
    files: [picture.png, report.html, stem_curves.csv, summary.json, trees.csv, trees.gpkg]
    columns: [id, x, y, z, dbh_m, dbh_sigma_m, height_m, crown_area_m2, state, lean_deg, lean_azimuth_deg, volume_m3,
      volume_extrapolated_m3, fate]
    summary: [format_version, version, kind, trees, warnings, stand.area_m2, stand.before.stems, stand.before.stems_with_dbh,
      stand.before.stems_per_ha, stand.before.basal_area_m2_per_ha, stand.before.mean_dbh_m, stand.before.mean_height_m,
      stand.before.volume_m3, stand.after.stems, stand.after.stems_with_dbh, stand.after.stems_per_ha, stand.after.basal_area_m2_per_ha,
      stand.after.mean_dbh_m, stand.after.mean_height_m, stand.after.volume_m3, stand.felled.stems, stand.felled.stems_with_dbh,
      stand.felled.stems_per_ha, stand.felled.basal_area_m2_per_ha, stand.felled.mean_dbh_m, stand.felled.mean_height_m,
      stand.felled.volume_m3, crs_wkt, metres_per_unit, points, scan.kind, scan.points_per_m2, scan.spacing_m, scan.canopy_height_m,
      scan.ground, method, methods_run, steps.slices.echoes in slices, steps.slices.clusters, steps.slices.circles, steps.slices.agreeing
        chains, steps.voxels.echoes below the canopy, steps.voxels.upright voxels, steps.voxels.seed regions, steps.voxels.seeds,
      steps.rld.echoes in the cut, steps.rld.peaks, steps.rld.lines, steps.rld.slim lines, steps.measuring.candidates,
      steps.measuring.distinct stems, steps.measuring.voxels, steps.measuring.stem voxels, steps.measuring.voxels grown
        into, steps.measuring.voxels with detached parts, tiles, scan_positions, detect_s, settings, files]
  change:
    files: [canopy_after.tif, canopy_before.tif, picture.png, report.html, stem_curves.csv, summary.json, trees.csv, trees.gpkg]
    columns: [id, x, y, z, dbh_m, dbh_sigma_m, height_m, crown_area_m2, state, lean_deg, lean_azimuth_deg, volume_m3,
      volume_extrapolated_m3, fate]
    summary: [format_version, version, kind, trees, warnings, stand.area_m2, stand.felled.stems, stand.felled.stems_with_dbh,
      stand.felled.stems_per_ha, stand.felled.basal_area_m2_per_ha, stand.felled.mean_dbh_m, stand.felled.mean_height_m,
      stand.felled.volume_m3, crs_wkt, metres_per_unit, removed, fallen, canopy_removed_m2, unsurveyed_m2, steps.vegetation_points,
      steps.changed_points, steps.points_in_regions, steps.points_in_tree_regions, steps.candidates, steps.candidates_with_a_stem,
      steps.candidates_beside_gaps, alignment.shift_m, alignment.turn_deg, alignment.tilt_deg, alignment.blocks_in_agreement,
      alignment.ground_scatter_m, tiles, wall_s, settings, files]
nodes:
  tree_perception:
    publishes: {/diagnostics: diagnostic_msgs/msg/DiagnosticArray, /tf: tf2_msgs/msg/TFMessage, ~/detected_markers: visualization_msgs/msg/MarkerArray,
      ~/detected_trees: sensor_msgs/msg/PointCloud2, ~/ground: visualization_msgs/msg/Marker, ~/map: nav_msgs/msg/OccupancyGrid,
      ~/nearest_obstacle: sensor_msgs/msg/Range, ~/obstacles: sensor_msgs/msg/PointCloud2, ~/odometry: nav_msgs/msg/Odometry,
      ~/path: nav_msgs/msg/Path, ~/reachable_trees: sensor_msgs/msg/PointCloud2, ~/stand: diagnostic_msgs/msg/DiagnosticStatus,
      ~/terrain: sensor_msgs/msg/PointCloud2, ~/transition_event: lifecycle_msgs/msg/TransitionEvent, ~/tree_markers: visualization_msgs/msg/MarkerArray,
      ~/trees: sensor_msgs/msg/PointCloud2}
    latched: [~/detected_markers, ~/detected_trees, ~/ground, ~/map, ~/path, ~/stand, ~/terrain, ~/tree_markers, ~/trees]
    subscribes: {velodyne_points: sensor_msgs/msg/PointCloud2}
    services: {~/change_state: lifecycle_msgs/srv/ChangeState, ~/detect: std_srvs/srv/Trigger, ~/get_available_states: lifecycle_msgs/srv/GetAvailableStates,
      ~/get_available_transitions: lifecycle_msgs/srv/GetAvailableTransitions, ~/get_state: lifecycle_msgs/srv/GetState,
      ~/get_transition_graph: lifecycle_msgs/srv/GetAvailableTransitions, ~/load_map: std_srvs/srv/Trigger, ~/reset: std_srvs/srv/Trigger,
      ~/save_map: std_srvs/srv/Trigger}
    parameters: [use_sim_time, preset, config, input.topic, input.sweep_s, input.stamp_at, input.velodyne_model, input.velodyne_calibration,
      input.unit, input.crs, input.max_points, ground.cell_m, ground.pike_sr, ground.pit_sr, ground.steepest_deg, ground.longest_side_m,
      ground.use_classes, rld.low_m, rld.high_m, rld.cell_m, rld.full_range_m, rld.smoothing_m, rld.ring_inner_m, rld.ring_width_m,
      rld.threshold, rld.separation_m, rld.roi_m, rld.max_spread_m, rld.lines, tracking.method, tracking.keyframe_m, tracking.min_range_m,
      tracking.range_noise_m, tracking.beam_divergence_mrad, tracking.acceleration_m_s2, tracking.turn_acceleration_deg_s2,
      tracking.close_loops, tracking.resume_after_s, machine.reach_m, machine.work_zone_m, machine.footprint_m, machine.height_m,
      machine.max_step_m, machine.max_slope_deg, machine.mask, machine.learn_mask, map.file, map.save_every_s, map.window_m,
      map.max_dbh_sigma_m, survey.method, survey.min_dbh_m, survey.max_dbh_m, survey.max_lean_deg, survey.reject_poles,
      survey.thinning_m, survey.align, survey.tile_m, survey.buffer_m, survey.slices.lowest_m, survey.slices.step_m, survey.slices.count,
      survey.slices.agreeing, survey.image_objects.height_m, survey.image_objects.buffer_m, survey.image_objects.min_shape_index,
      survey.saplings.max_gap_m, survey.saplings.max_bend_m, survey.saplings.min_length_m, survey.voxels.low_vegetation_m,
      survey.voxels.seed_share_of_canopy, survey.principal_direction.neighbours, survey.principal_direction.subset_angle_deg,
      survey.principal_direction.max_flatness, survey.principal_direction.max_elongation, survey.principal_direction.growth_angle_deg,
      survey.projection.intensity_filter, survey.projection.directions, survey.projection.max_angle_deg, survey.projection.min_height_m,
      survey.projection.max_discontinuity, survey.projection.min_clear_parts, tiles.scheduler, tiles.workers, tiles.timeout_s,
      node.autostart, node.output, node.reliability, node.scan_timeout_s, node.publish_period_s, node.map_frame, node.odom_frame,
      node.base_frame, node.mount, node.mount_wait_s, node.mount_max_age_s, node.publish_tf]
    diagnostics: [state, rate_hz, latency_median_ms, latency_max_ms, stems_in_use, position_sigma_m, scans_received, scans_answered,
      scans_dropped, scans_bad, reliability, detecting]
  tree_survey:
    publishes: {/diagnostics: diagnostic_msgs/msg/DiagnosticArray, ~/removed_markers: visualization_msgs/msg/MarkerArray,
      ~/tree_markers: visualization_msgs/msg/MarkerArray, ~/trees: sensor_msgs/msg/PointCloud2}
    latched: [~/removed_markers, ~/tree_markers, ~/trees]
    subscribes: {pointcloud: sensor_msgs/msg/PointCloud2}
    services: {~/change: std_srvs/srv/Trigger, ~/reset: std_srvs/srv/Trigger, ~/save: std_srvs/srv/Trigger}
    parameters: [use_sim_time, preset, config, input.topic, input.sweep_s, input.stamp_at, input.velodyne_model, input.velodyne_calibration,
      input.unit, input.crs, input.max_points, ground.cell_m, ground.pike_sr, ground.pit_sr, ground.steepest_deg, ground.longest_side_m,
      ground.use_classes, survey.method, survey.min_dbh_m, survey.max_dbh_m, survey.max_lean_deg, survey.reject_poles,
      survey.thinning_m, survey.align, survey.tile_m, survey.buffer_m, survey.slices.lowest_m, survey.slices.step_m, survey.slices.count,
      survey.slices.agreeing, survey.image_objects.height_m, survey.image_objects.buffer_m, survey.image_objects.min_shape_index,
      survey.saplings.max_gap_m, survey.saplings.max_bend_m, survey.saplings.min_length_m, survey.voxels.low_vegetation_m,
      survey.voxels.seed_share_of_canopy, survey.principal_direction.neighbours, survey.principal_direction.subset_angle_deg,
      survey.principal_direction.max_flatness, survey.principal_direction.max_elongation, survey.principal_direction.growth_angle_deg,
      survey.projection.intensity_filter, survey.projection.directions, survey.projection.max_angle_deg, survey.projection.min_height_m,
      survey.projection.max_discontinuity, survey.projection.min_clear_parts, change.neighbours, change.threshold_m, change.link_m,
      change.seed_m, change.min_points, change.min_height_m, change.max_shift_m, change.gap_m, change.tile_m, change.buffer_m,
      change.map_file, change.before, change.after, tiles.scheduler, tiles.workers, tiles.timeout_s, node.output, node.reliability,
      node.map_frame]
    diagnostics: [survey, progress, scans_received, scans_in_result, trees, methods, origin, removed_origin]
