"""Reading recordings, events, montages and BIDS sidecars, and preprocessing the data.

Many functions here return *steps* along with their result. These are sentences that
describe what was done to the data, for the log and for the report's methods paragraph.
"""
