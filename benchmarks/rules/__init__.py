"""The adaptive rule beside the printed rule, classical AIMD and an equal split."""
