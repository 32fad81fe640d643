"""The jobs of the optimizer benchmark. Each takes seconds, on data that packages ship."""

from jobs import fitting, images, statistical, streams, text

# The constants of `ctw_adam` were chosen on these jobs, with other seeds than the benchmark's.
TUNING = {
    "transformer": text.transformer,
    "fine-tuning": text.fine_tuning,
    "GRU": text.gru,
    "CNN": images.cnn,
    "residual network": images.residual_network,
    "autoencoder": images.autoencoder,
    "150 steps": images.short_run,
    "raw pixels": images.raw_pixels,
    "permuted digits": images.permuted_digits,
    "low noise": fitting.low_noise,
    "ill-conditioned": fitting.ill_conditioned,
    "Fourier image": fitting.fourier_image,
    "Poisson equation": fitting.poisson_equation,
    "variational inference": statistical.variational_inference,
    "matrix factorization": statistical.matrix_factorization,
    "Metro": streams.metro,
    "drifting weights": streams.drifting_weights,
    "rare clicks": streams.rare_clicks,
}
# These played no part in choosing the rule or its constants.
HELD_OUT = {
    "late-norm transformer": text.late_norm_transformer,
    "LSTM adding": text.lstm_adding,
    "variational autoencoder": images.variational_autoencoder,
    "raw table": fitting.raw_table,
    "SIREN image": fitting.siren_image,
    "Burgers equation": fitting.burgers_equation,
    "bag of words": statistical.bag_of_words,
    "changing teacher": streams.changing_teacher,
    "Beijing": streams.beijing,
}
