"""From the arguments of ``ds.da`` to a `Result`: one driver for each kind of job."""
