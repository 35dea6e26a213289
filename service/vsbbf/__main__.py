from vsbbf.cli.main import app

app(prog_name="vsbbf")
