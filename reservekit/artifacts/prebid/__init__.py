"""What is known of Prebid itself: its floors files, and the habits of each of its versions."""
