"""Reading series that other simulators wrote, in bounded memory."""
