"""Problems whose answers parcm did not produce, to judge its error bars by. `run.py` counts how often they hold."""
