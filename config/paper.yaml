# The onboard method of Sihvo et al. as published, without refinement.
# Written by `tree-perception settings --write-reference .`
/**:
  ros__parameters:
    rld:
      # Deviation of the Gaussian filter on the log density. (m, 0.01 to 1)
      smoothing_m: 0.2
    tracking:
      # 'lines' is ICP on stem lines alone, as published. 'surfaces' fits returns to stems and ground. (surfaces, lines)
      method: lines
      # Travel between keyframes, which extend the ground and the map. (m, 0.05 to 5)
      keyframe_m: 0.5
