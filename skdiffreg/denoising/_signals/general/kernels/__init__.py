"""The compiled steps of the interior-point method: its linear algebra, and its walls."""
