"""The model file, the safetensors container that it shares with checkpoints, and the models of earlier versions."""
