"""Aircraft that stray from their flight plans (Jacquemart 2014, chapter 8)."""
