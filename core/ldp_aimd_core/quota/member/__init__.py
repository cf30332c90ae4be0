"""A process's end of the stream of calls. `stream.QuotaMember` is the way in."""
