"""What is kept on disk: tables, shards and checkpoints."""
