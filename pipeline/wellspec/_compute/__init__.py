"""The task graph, clusters, batch jobs and progress."""
