"""The adaptive rule beside the paper's AIMD, classical AIMD and an equal split."""
