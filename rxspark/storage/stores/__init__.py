"""An output's Delta tables behind one interface, written by Spark or by the deltalake package."""
