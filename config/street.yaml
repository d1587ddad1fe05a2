# Mobile surveys of streets, where poles stand among the trees.
# Written by `tree-perception settings --write-reference .`
/**:
  ros__parameters:
    survey:
      # Leave out stems without a crown: lamp posts and signs, but snags too.
      reject_poles: true
