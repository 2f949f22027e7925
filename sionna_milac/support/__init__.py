"""What every part needs beside arrays: checks, settings, files, and the installed Sionna."""
