"""ParaView files, pictures and saved solutions."""
