tv: true  # total variation, set by the method's tv_* keys, and the regions that start from it
