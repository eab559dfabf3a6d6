"""From layers to a job, and from its run to layers. Nothing here touches Qt or the viewer."""
