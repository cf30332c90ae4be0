"""What a private agent makes of its releases. It is post-processing: no guarantee rests on anything here."""
