"""Study completion, the job queue, mastering and recording. Private."""
