"""Which method runs when. `choose.plan` decides, from plain facts and with no solve."""
