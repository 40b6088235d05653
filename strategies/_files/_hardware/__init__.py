"""Hardware files: tables of frequency and power, freqbench results and Android power profiles."""
