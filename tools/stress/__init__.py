"""Long runs that try to lose data. The tests run short versions of them."""
