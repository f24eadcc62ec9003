"""Models with known answers, restated in other units, and a judge of the outcomes that does not trust the library."""
