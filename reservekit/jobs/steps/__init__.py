"""What jobs share: loading reserves, fitting, holding out, the gate and recommending.
Options and a log enter, and the parts of a result leave."""
