from torchst.experiment.cli import app

app(prog_name="torchst")
