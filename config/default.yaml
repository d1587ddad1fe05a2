# Harvester drives and surveys of grown stands.
# Written by `tree-perception settings --write-reference .`
/**:
  ros__parameters:
    input:
      # Cloud or packet topic to read from a bag. Empty: `velodyne_points`, or the largest.
      topic: ''
      # Frame of the lidar to follow, if a topic has several. Empty: the first that comes.
      frame: ''
      # Longest time for one turn of the sensor. It gives times to points that have none, and spaces the scans of a
      # folder without `times.txt`. 0: the clouds are deskewed, and no point's time is used. (s, 0 to 1)
      sweep_s: 0.1
      # The moment of the sweep that a scan's stamp marks, for points without times of their own. `auto`: as the driver
      # does that the topic or frame names, and otherwise the end. (auto, start, middle, end)
      stamp_at: auto
      # Model that sent raw Velodyne packets, such as `VLP16` or `HDL64E_S3`. Empty: read from the packets.
      velodyne_model: ''
      # Calibration file for raw Velodyne packets. Empty: the model's own.
      velodyne_calibration: ''
      # The sensor's JSON file, for raw Ouster packets. Empty: the bag's topic, or the file beside them.
      ouster_metadata: ''
      # Unit of a survey's coordinates. `auto`: the one that its file declares, or else metres. `mm` and `cm` also apply
      # to a drive whose ranges cannot be metres. (auto, m, cm, mm, ft, us-ft)
      unit: auto
      # Unit of a survey's z alone, where it is not that of x and y. (auto, m, cm, mm, ft, us-ft)
      z_unit: auto
      # Coordinate system of a survey, such as `EPSG:3067`. Empty: the one in the file.
      crs: ''
      # Most points that one survey file may hold. (at least 1)
      max_points: 2000000000
    sensors:
      # Topic of the IMU, or `none`. `auto`: the one in a bag; for the node, `imu`.
      imu: auto
      # Topic of the fixes, or `none`. `auto`: the one in a bag; for the node, `fix`.
      gnss: auto
      # Topic of the machine's own odometry, which carries the pose past a blinded lidar.
      odometry: ''
      # Topics of further lidars. Empty: every other one in a bag, unless `input.topic` is set.
      # extra_lidars: []
      # Sensors in the main lidar's frame, each as 'frame x y z roll pitch yaw', with semicolons between them. They take
      # the place of what `/tf_static` says. (m, deg)
      mounts: ''
      # Typical bias of the accelerometer. Until the machine has turned, it limits the levelling. (m/s2, 0 to 2)
      imu_bias_m_s2: 0.05
      # Coordinate system of a drive's GeoPackage and rasters, such as `EPSG:3067`. Empty: the UTM zone.
      crs: ''
    ground:
      # The lowest return of each cell of this size may become a TIN vertex. (m, 0.1 to 20)
      cell_m: 1.0
      # A vertex with a smaller solid angle below it is dropped as a pike. (sr, 0 to 6.28)
      pike_sr: 4.6
      # A vertex with a larger solid angle below it is dropped as a pit. (sr, 6.29 to 12.57)
      pit_sr: 9.0
      # How much steeper than its general slope the ground may rise. (deg, 5 to 89)
      steepest_deg: 25.0
      # In one scan, a triangle with a longer side is unknown ground. (m, 1 to 200)
      longest_side_m: 20.0
      # Take a survey's ground from its points of class 2, where it has them.
      use_classes: true
      # How high a survey without ground was cut off above it; 0 if not known. (m, 0 to 10)
      cut_m: 0.0
    rld:
      # The cut begins this far above the ground. (m, 0 to 5)
      low_m: 0.5
      # The cut ends this far above the ground. (m, 1 to 20)
      high_m: 4.0
      # Side of the cells in which returns are counted. (m, 0.05 to 1)
      cell_m: 0.2
      # Nearer than this, counts are scaled down in step with range. (m, 1 to 100)
      full_range_m: 20.0
      # Deviation of the Gaussian filter on the log density. (m, 0.01 to 1)
      smoothing_m: 0.1
      # Inner radius of the ring that a density is compared with. (m, 0.2 to 10)
      ring_inner_m: 1.7
      # Width of that ring. (m, 0.1 to 5)
      ring_width_m: 0.4
      # A peak needs a higher RLD than this. (0 to 10)
      threshold: 0.4
      # Of two peaks nearer than this, the higher is kept. (m, 0.1 to 5)
      separation_m: 0.5
      # Half the side of the square around a peak to which a line is fitted. (m, 0.05 to 1)
      roi_m: 0.25
      # A line is rejected if its returns' distances vary more. (m, 0.01 to 1)
      max_spread_m: 0.055
      # How many of a scan's most prominent stem lines ICP aligns. (3 to 200)
      lines: 20
    tracking:
      # 'lines' is ICP on stem lines alone, as published. 'surfaces' fits returns to stems and ground. (surfaces, lines)
      method: surfaces
      # Travel between keyframes, which extend the ground and the map. (m, 0.05 to 5)
      keyframe_m: 1.0
      # Nearer returns are dropped. (m, 0 to 10)
      min_range_m: 0.8
      # Standard deviation of the sensor's ranges. (m, 0.002 to 0.1)
      range_noise_m: 0.02
      # The beam's full width: a first guess, until stems show it. (mrad, 0 to 10)
      beam_divergence_mrad: 3.0
      # How hard the sensor is typically accelerated. (m/s2, 0.05 to 50)
      acceleration_m_s2: 1.5
      # How fast its rate of turn typically changes. (deg/s2, 1 to 2000)
      turn_acceleration_deg_s2: 40.0
      # Correct the map when stems that were seen earlier are recognised.
      close_loops: true
      # For so long after a start or a loss, seek the map several times a second; then every 5 m. (s, 0 to 1000000)
      resume_after_s: 10.0
    machine:
      # How far the crane reaches. (m, 1 to 30)
      reach_m: 10.0
      # A tree nearer to the crane's foot is no target. (m, 0 to 10)
      min_reach_m: 2.0
      # How far the crane slews to either side of straight ahead. (deg, 10 to 180)
      slew_limit_deg: 180.0
      # The thickest stem that the head can fell. (m, 0.1 to 2)
      head_diameter_m: 0.6
      # A point on the axis about which the lidar slews, as x, y, z in the lidar's frame. Empty: it is estimated from
      # the lidar's arcs. (m)
      # slewing_axis: []
      # How far ahead of the chassis and to its left the crane's foot stands. The chassis is `node.base_frame`, or else
      # the slewing axis. Empty: the crane stands on the slewing axis. (m)
      # crane_foot: []
      # Radius around the sensor in which obstacles are reported. (m, 1 to 30)
      work_zone_m: 15.0
      # The machine's width: slopes are measured across this distance. (m, 0.5 to 8)
      footprint_m: 3.0
      # The machine passes under what hangs higher than this. (m, 1 to 8)
      height_m: 4.0
      # A higher step, rock or stump is occupied. (m, 0.1 to 2)
      max_step_m: 0.6
      # A steeper slope across the footprint is occupied. (deg, 1 to 80)
      max_slope_deg: 35.0
      # A side slope this steep has the highest drive cost. (deg, 1 to 80)
      max_side_slope_deg: 15.0
      # Boxes in the clouds' frame that hold the machine's body and crane, each as 'x_min x_max y_min y_max z_min
      # z_max', with semicolons between boxes. Their returns are dropped. (m)
      mask: ''
      # Also drop the returns of what moves with the machine.
      learn_mask: true
    map:
      # SQLite file that the map is saved to as the work goes on, and resumed from.
      file: ''
      # An airborne cloud, a result folder of `detect` or a tree list, which places the map and gives heights.
      prior: ''
      # By how much the prior itself may lie off on the Earth. (m, 0 to 100)
      prior_sigma_m: 0.3
      # In which the prior was flown. 0: as its GPS times or a column `year` say. (0 to 2200)
      prior_year: 0
      # Height growth since the flight, until heights that were measured from the ground show it. (m, 0 to 3)
      prior_growth_m_per_year: 0.25
      # How often that file is brought up to date. (s, 0.1 to 3600)
      save_every_s: 2.0
      # Side of the square around the machine that live grids cover. (m, 40 to 1000)
      window_m: 160.0
      # Taken off every diameter of a drive. `tally` measures it. (m, -0.1 to 0.1)
      dbh_bias_m: 0.0
      # A diameter that is less certain than this is left empty. (m, 0.002 to 0.2)
      max_dbh_sigma_m: 0.03
    thinning:
      # Stems to leave. Zero: no such target. (1/ha, 0 to 20000)
      target_per_ha: 0.0
      # Basal area to leave. Zero: no such target. With both, cutting stops at the first met. (m2/ha, 0 to 200)
      target_basal_area_m2_per_ha: 0.0
      # The largest share of the basal area that is removed, roads included. (0 to 1)
      max_removal: 0.4
      # Thinner stems are undergrowth, and count for nothing. (m, 0 to 0.5)
      min_dbh_m: 0.07
      # Width of the strip road that is cleared ahead. Zero: none is. (m, 0 to 10)
      road_width_m: 4.0
      # Between strip roads. The last one is sought within twice this. (m, 5 to 100)
      road_spacing_m: 20.0
      # Height above the ground at which a target is gripped. (m, 0 to 5)
      grip_height_m: 0.6
      # Width that the crane needs on its straight way to a target. (m, 0 to 4)
      head_width_m: 1.2
      # Trees never to cut, in the map frame, with semicolons between: 'x y' for the tree there, 'x y radius' for a
      # circle, or 'x y x y x y ...' for a polygon. (m)
      keep: ''
      # GIS file of points, lines and polygons to keep. Advice then waits until the map has its place.
      keep_file: ''
    site:
      # GeoPackage, shapefile or GeoJSON file whose features have the `kind` boundary, road, keep or no_go.
      file: ''
      # A tree to cut stands so far inside the boundary, beyond the map's uncertainty on the Earth. (m, 0 to 50)
      margin_m: 0.5
    moving:
      # Report them, and keep them out of the map.
      detect: true
      # What moves more slowly is not reported. (m/s, 0.1 to 5)
      min_speed_m_s: 0.3
      # Nor is what is lower than this. (m, 0.6 to 2)
      min_height_m: 1.0
    survey:
      # The detector; `auto` chooses by the kind of scan. (auto, rld, slices, image-objects, saplings, voxels,
      # principal-direction, projection, stacks, columns, tops)
      method: auto
      # Where the scanner was; `auto` tells from where the returns lie. (auto, ground-based, airborne)
      scan: auto
      # The axis of the cloud that points up. Results are in the cloud's frame turned so that z does. (z, -z, y, -y, x,
      # -x)
      up: z
      # Thinner trees are left out. Below 0.05, `auto` looks for saplings. (m, 0 to 2)
      min_dbh_m: 0.05
      # The thickest stem to look for. Over 1.5 m, only `stacks` finds it. (m, 0.1 to 10)
      max_dbh_m: 6.0
      # What leans more is dead wood or a branch. (deg, 1 to 45)
      max_lean_deg: 30.0
      # Leave out stems without a crown: lamp posts and signs, but snags too.
      reject_poles: false
      # One return is kept in each cube of this size. (m, 0.002 to 0.5)
      thinning_m: 0.025
      # Align scan positions that are not registered, by their stems, and refuse a cloud that holds its stems twice.
      align: true
      # Side of the tiles of a large survey; less where it is dense. (m, 5 to 200)
      tile_m: 100.0
      # Margin around a tile; more than the widest crown's radius and lean. (m, 1 to 50)
      buffer_m: 8.0
      slices:
        # Height of the lowest slice. (m, 0.2 to 20)
        lowest_m: 1.0
        # Height from one slice to the next. (m, 0.1 to 5)
        step_m: 0.5
        # Number of slices. (2 to 60)
        count: 9
        # Slices whose circles must agree. (2 to 60)
        agreeing: 3
      image_objects:
        # Height of the lowest image. (m, 0.5 to 20)
        height_m: 1.3
        # Buffer that unites image regions into one object. (m, 0 to 0.5)
        buffer_m: 0.05
        # Least share of an object's cells that lie on its circle. (0 to 1)
        min_shape_index: 0.6
      saplings:
        # Longest gap between two fragments of one stem. (m, 0 to 10)
        max_gap_m: 1.5
        # How far joined fragments may lie from one straight axis. (m, 0.005 to 1)
        max_bend_m: 0.05
        # Least length of a stem's fragments together. (m, 0.1 to 20)
        min_length_m: 1.0
      voxels:
        # Seeds are sought above this height. (m, 0 to 20)
        low_vegetation_m: 0.8
        # Seeds are sought below this share of the canopy's height. (0.1 to 1)
        seed_share_of_canopy: 0.7
      principal_direction:
        # Points that give a point its principal direction. (5 to 200)
        neighbours: 30
        # How far the directions within a subset may differ. (deg, 1 to 90)
        subset_angle_deg: 15.0
        # Shortest over intermediate eigenvalue of a stem's subset. (0 to 1)
        max_flatness: 0.4
        # Intermediate over longest eigenvalue of a stem's subset. (0 to 1)
        max_elongation: 0.9
        # How far a subset may turn from the stem below it. (deg, 1 to 90)
        growth_angle_deg: 12.0
      projection:
        # Leave out the darker half of the returns, where they have intensities.
        intensity_filter: true
        # Number of directions to project along. (1 to 2000)
        directions: 113
        # Largest angle of a direction from the vertical. (deg, 0 to 45)
        max_angle_deg: 15.0
        # Least height of a cluster; lowered under a low canopy. (m, 1 to 100)
        min_height_m: 18.0
        # Largest discontinuity index of a stem. (0 to 100)
        max_discontinuity: 1.4
        # Least number of 10 cm parts with clear space around them. (0 to 500)
        min_clear_parts: 15
    change:
      # Nearest points that the cloud-to-cloud distance is a mean over (k). (1 to 50)
      neighbours: 10
      # Added to the local point spacing to give the threshold (Tg). (m, 0.05 to 5)
      threshold_m: 0.5
      # A region grows to changed points this near; further in sparse clouds. (m, 0.1 to 5)
      link_m: 1.0
      # A region starts only from a point with this distance or more. (m, 0 to 10)
      seed_m: 1.5
      # Smaller regions are dropped; lowered for sparse clouds. (1 to 100000)
      min_points: 100
      # What is lower is undergrowth. (m, 1 to 50)
      min_height_m: 5.0
      # The largest level offset to correct; 0 leaves the surveys as they are. (m, 0 to 100)
      max_shift_m: 30.0
      # Compare even if the later survey has grown trees that the earlier lacks.
      allow_new_trees: false
      # A patch this wide without returns was not surveyed; wider if sparse. (m, 1 to 30)
      gap_m: 3.0
      # Side of the tiles that a large survey is cut into. (m, 10 to 500)
      tile_m: 100.0
      # Margin around a tile; a fallen stem is followed for 10 m. (m, 5 to 50)
      buffer_m: 15.0
      # A machine's saved map, whose fellings are checked against the surveys.
      map_file: ''
      # Survey node: a file, or the number of one of its surveys. Empty: the previous one.
      before: ''
      # Survey node: the same for the later survey. Empty: the current one.
      after: ''
    inventory:
      # A file of sample plots: polygons, or points with a `radius_m`. Empty: the area seen.
      plots: ''
      # A field list or a result folder, to model the DBH of trees that show none.
      dbh_from: ''
      # Width of the stand table's diameter classes. (m, 0.01 to 1)
      class_m: 0.05
      # Cell of the terrain and canopy rasters; doubled if sparse or vast. (m, 0.1 to 50)
      raster_m: 0.5
    tiles:
      # Address of a Dask scheduler, such as tcp://host:8786; empty for this machine.
      scheduler: ''
      # Local processes. 1 starts no Dask; 0 chooses by survey, cores and memory. (0 to 256)
      workers: 0
      # How long to wait for the scheduler, and for its first worker. (s, 0.1 to 3600)
      timeout_s: 10.0
    node:
      # What a point on `clicked_point` decides for the tree there. A second one releases the tree. (keep, skip, cut,
      # release)
      click: keep
      # Configure and activate at start. False leaves that to a lifecycle manager.
      autostart: true
      # Folder that results are written to at shutdown, and by the survey node's `~/save`.
      output: ''
      # With `output`: most memory for the last minute of input, which is written when lost. (MB, 0 to 100000)
      recent_mb: 256.0
      # Most that those bags take. The oldest make room. (MB, 0 to 10000000)
      recent_disk_mb: 2000.0
      # QoS of the cloud subscription. `auto`: what the publishers offer. (auto, reliable, best_effort)
      reliability: auto
      # Time without a usable scan that the diagnostics call an error. (s, 0.1 to 60)
      scan_timeout_s: 1.5
      # Least time between two publications of a map topic. (s, 0.1 to 60)
      publish_period_s: 1.0
      # Level frame of the trees and grids. Loop closures move it against odom.
      map_frame: map
      # Earth-centred parent of the map frame, once GNSS gives it. Empty: none.
      earth_frame: earth
      # Frame in which the pose never jumps.
      odom_frame: odom
      # Frame of the machine whose pose is published. Empty: the cloud's own.
      base_frame: ''
      # The sensor in the base frame: x, y, z, roll, pitch, yaw. Empty: look it up in TF for each scan. (m, deg)
      # mount: []
      # How long a scan waits for TF to reach its stamp. (s, 0 to 1)
      mount_wait_s: 0.03
      # After that wait, the oldest mount from TF that is still used. (s, 0 to 10)
      mount_max_age_s: 0.2
      # Publish map -> odom -> the root of the robot's tree. False: no TF at all.
      publish_tf: true
      # Publish odom -> root, unless another node is heard to. False: map -> odom alone, beside an EKF.
      publish_odom_tf: true
      # How far ahead of its scan map -> odom is stamped when it is sent alone. (s, 0 to 5)
      transform_tolerance_s: 0.3
