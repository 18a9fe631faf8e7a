"""Work on files, with no service: replay, validation, fitting, network design and inspection."""
