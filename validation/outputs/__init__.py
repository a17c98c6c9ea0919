"""What a wide range of public calls, specs and saved files give, in the working tree and at another commit."""
