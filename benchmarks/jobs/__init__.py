"""The jobs of the optimizer benchmarks. Those of `JOBS` take seconds, and the others longer."""

import functools

from jobs import (
    cartpole,
    everyday,
    fitting,
    games,
    held_out,
    images,
    long_runs,
    networks,
    pretrained,
    statistical,
    streams,
    structured,
    text,
)

STANDARD = {
    "transformer": text.transformer,
    "late-norm transformer": text.late_norm_transformer,
    "fine-tuning": text.fine_tuning,
    "GRU": text.gru,
    "LSTM adding": text.lstm_adding,
    "CNN": images.cnn,
    "residual network": images.residual_network,
    "autoencoder": images.autoencoder,
    "variational autoencoder": images.variational_autoencoder,
    "150 steps": images.short_run,
    "raw pixels": images.raw_pixels,
    "permuted digits": images.permuted_digits,
    "low noise": fitting.low_noise,
    "ill-conditioned": fitting.ill_conditioned,
    "raw table": fitting.raw_table,
    "Fourier image": fitting.fourier_image,
    "SIREN image": fitting.siren_image,
    "Poisson equation": fitting.poisson_equation,
    "Burgers equation": fitting.burgers_equation,
    "variational inference": statistical.variational_inference,
    "matrix factorization": statistical.matrix_factorization,
    "bag of words": statistical.bag_of_words,
    "Metro": streams.metro,
    "Beijing": streams.beijing,
    "drifting weights": streams.drifting_weights,
    "rare clicks": streams.rare_clicks,
    "changing teacher": streams.changing_teacher,
}
STRUCTURED = {
    "graph network": structured.graph_network,
    "mixture of experts": structured.mixture_of_experts,
    "mixture density": structured.mixture_density,
    "state-space model": structured.state_space_model,
    "MLP-Mixer": structured.mlp_mixer,
    "Cox model": structured.cox_model,
}
AWKWARD = {
    "batch normalization": everyday.batch_norm,
    "a small set": everyday.small_set,
    "neural ODE": everyday.neural_ode,
    "Gaussian process": everyday.gaussian_process,
    "parity": everyday.parity,
    "policy gradient": games.policy_gradient,
    "GAN": games.gan,
    "Q-learning": games.q_learning,
}
PRETRAINED = {
    "MiniLM as a classifier": pretrained.encoder,
    "distilgpt2, whole": pretrained.whole_language_model,
    "distilgpt2, adapters": pretrained.adapters,
}
TUNING_NETWORKS = {
    "gpt": networks.gpt,
    "llama": networks.llama,
    "vit": networks.vit,
    "flow": networks.flow,
    "long": functools.partial(networks.gpt, 64, 2, 8000),
    "wide": functools.partial(networks.gpt, 256, 2, 1200),
    "stacked": functools.partial(networks.gpt, 256, 3, 600, stacked=True),
    "unstacked": functools.partial(networks.gpt, 256, 3, 600),
}
HELD_OUT_NETWORKS = {
    "ResNet": held_out.resnet,
    "LSTM": held_out.lstm,
    "scanned": held_out.scanned,
    "WaveNet": held_out.wavenet,
    "inpainter": held_out.inpainter,
    "PPO": cartpole.CartPole,
}
TUNING_LONG_RUNS = {
    "gpt": functools.partial(networks.gpt, 32, 1, 20_000, batch=4),
    "window": long_runs.window,
    "GRU": long_runs.gru,
    "denoiser": long_runs.denoiser,
}
HELD_OUT_LONG_RUNS = {
    "llama": long_runs.llama,
    "WaveNet": long_runs.wavenet,
    "LSTM": long_runs.lstm,
    "inpainter": long_runs.inpainter,
}
JOBS = STANDARD | STRUCTURED | AWKWARD
# This third of the jobs was drawn at random before `ctw_soap` was written, and was first scored
# when it was final.
HELD_OUT = {
    *("late-norm transformer", "fine-tuning", "GRU", "LSTM adding", "raw pixels"),
    *("permuted digits", "Burgers equation", "bag of words", "Beijing", "drifting weights"),
    *("changing teacher", "graph network", "a small set", "neural ODE"),
}
# These played no part in choosing the constants with which all the optimizers learn their rates.
NEW_TO_THE_RATES = {
    *("GRU", "raw pixels", "permuted digits", "Fourier image", "Burgers equation", "Beijing"),
    *("graph network", "Cox model"),
}
