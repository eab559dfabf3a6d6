"""From a layer and its place to a job, and from its run to an outcome. Nothing here touches Qt."""
