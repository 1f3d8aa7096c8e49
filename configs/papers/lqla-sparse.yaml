# Wen, Pei, Yang, Yu and Liu, "Efficient and Robust Recovery of Sparse Signal and Image Using Generalized Nonconvex
# Regularization", figures 1 and 2. The paper picks each weight with the true x, and so do the rows marked †.
version: 1
title: LqLA-ADMM in impulsive noise
problem: {m: 200, n: 512, matrix: orthonormal, unit_norm: true}
trials: 20
trials_per_matrix: 20
measures: [success]
sweep: {sparsity: [10, 30, 50, 70, 90]}
methods:
  - &paper
    method: lqla-admm
    label: lqla-admm, published
    options: {published: true}
    tune: {mu: [0.015, 0.04, 0.1]}
    tune_on: truth
  - &ours lqla-admm
  - {method: yall1, label: "yall1, published", options: {published: true}, tune: {mu: [0.3, 0.6, 1.2]}, tune_on: truth}
  - {method: fista, options: {max_iter: 300}, tune: {lam: [1e-4, 4e-4, 1.5e-3, 5e-3]}, tune_on: truth}
  - method: admm-lq
    label: admm-lq, published
    options: {published: true, max_iter: 300}
    tune: {lam: [3e-5, 1e-4, 3e-4, 1e-3]}
    tune_on: truth
    start: {method: yall1, options: {published: true, max_iter: 200}}
  - {method: admm-lq, tell: [sparsity], options: {max_iter: 300}}
  - {method: vamp, options: {outliers: true}}
  - oracle
cases:
  # Beyond 20 non-zeros, not even the oracle has 1% error in this noise.
  - {name: "Gaussian, 30 dB", problem: {snr_db: 30}, sweep: {sparsity: [5, 10, 20]}}
  - {name: "mixture, 30 dB", problem: {noise: mixture, snr_db: 30}}
  - {name: "Cauchy, scale 0.0001", problem: &cauchy {noise: stable, noise_std: 1e-4}}
  - name: Cauchy, k = 70, with a finer grid
    problem: {<<: *cauchy, sparsity: 70}
    sweep: {}
    methods: [{<<: *paper, tune: {mu: [0.005, 0.009, 0.015, 0.025, 0.04, 0.06, 0.1, 0.16]}}, *ours]
    trials: 100
  - name: Cauchy, by q
    problem: *cauchy
    sweep: {sparsity: [90], options.q: [0.2, 0.5, 0.7]}
    methods: [*paper, *ours]
  - name: mixture, k = 30
    problem: {noise: mixture, snr_db: 30, sparsity: 30}
    sweep: {}
    methods:
      - {method: lqla-admm, label: "published, ε > 0", options: {published: true}}
      - {method: lqla-admm, label: "published, ε = 0", options: {published: true, smoothing: 0}}
      - {method: lqla-admm, label: "default, ε > 0", options: {strength: 1}}
    measures: []
    curves: [step]
    trials: 5
