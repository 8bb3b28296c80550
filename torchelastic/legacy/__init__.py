"""What serves only programs and files of release 0.1. Only entry points import it."""
