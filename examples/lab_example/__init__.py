"""What a lab might add to bioiface: a task, a cell model, a rig and a reader."""
