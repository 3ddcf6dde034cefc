"""A plan and the tags give counts. Nothing is guessed here."""
