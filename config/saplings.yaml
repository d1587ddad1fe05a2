# Surveys of regeneration: thin stems, close together.
# Written by `tree-perception settings --write-reference .`
/**:
  ros__parameters:
    survey:
      # Thinner trees are left out. Below 0.05, `auto` looks for saplings. (m, 0 to 2)
      min_dbh_m: 0.0
      # One return is kept in each cube of this size. (m, 0.002 to 0.5)
      thinning_m: 0.01
