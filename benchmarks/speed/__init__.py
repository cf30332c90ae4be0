"""Times each feature through each interface at three sizes, beside a baseline from the same run."""
