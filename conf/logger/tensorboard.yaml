# Log to TensorBoard, beside the CSV curves. The events go to tensorboard/ in the run's directory.
tensorboard:
  _target_: pytorch_lightning.loggers.TensorBoardLogger
  name: tensorboard
  version: ""
  default_hp_metric: false
