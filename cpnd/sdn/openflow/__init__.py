"""What passes between the controller and a switch: messages, their codec, and frames."""
