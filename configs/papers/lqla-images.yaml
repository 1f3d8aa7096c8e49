# Wen, Pei, Yang, Yu and Liu, "Efficient and Robust Recovery of Sparse Signal and Image Using Generalized Nonconvex
# Regularization", table I and figures 3 to 6. As there, the weights are picked with the true x. Only the default
# lqla-admm picks its own. For another q, or for your own picture:
#   torchcs compare lqla-images --set "sweep.options.q=[0.2, 0.7]"
#   torchcs compare lqla-images --set "sweep.picture=[brain.png]"
version: 1
title: LqLA-ADMM on whole pictures
problem: {unit_norm: true}
image: {ratio: 0.4, levels: 3}
sweep: {picture: [phantom]}
trials: 1
measures: [psnr]
curves: [psnr]
example: true
cases:
  - name: mixture, 20 dB
    problem: {noise: mixture, snr_db: 20}
    methods:
      - &paper
        method: lqla-admm
        label: lqla-admm, published
        options: {published: true}
        tune: {mu: [0.005, 0.01, 0.02]}
        tune_on: truth
      - &ours lqla-admm
      - &old-yall1
        method: yall1
        label: yall1, published
        options: {published: true}
        tune: {mu: [0.35, 0.43, 0.52]}
        tune_on: truth
      - &yall1 {method: yall1, options: {max_iter: 400}, tune: {strength: [0.65, 0.75, 0.85]}, tune_on: truth}
      - &fista {method: fista, options: {max_iter: 120}, tune: {lam: [1e-4, 2e-4, 4e-4]}, tune_on: truth}
      - &old-lq
        method: admm-lq
        label: admm-lq, published
        options: {published: true, q: 0.5, max_iter: 150}
        tune: {lam: [1e-5, 2.5e-5, 6e-5]}
        tune_on: truth
      - &lq {method: admm-lq, options: {q: 0.5, max_iter: 150}, tune: {lam: [5e-6, 1.2e-5, 3e-5]}, tune_on: truth}
      - &vamp {method: vamp, options: {max_iter: 100}}
      - &oracle {method: oracle, options: {sparsity: 8000}}
  # Least squares breaks down here, and does best with a weight so large that it returns zero. That ends its grids.
  - name: Cauchy, scale 0.0001
    problem: {noise: stable, noise_std: 1e-4}
    methods:
      - {<<: *paper, tune: {mu: [0.01, 0.02, 0.04]}}
      - *ours
      - *old-yall1
      - *yall1
      - {<<: *fista, tune: {lam: [3e-3, 1e-2, 3e-2]}}
      - {<<: *old-lq, tune: {lam: [6e-4, 3e-3, 1.6e-2]}}
      - {<<: *lq, tune: {lam: [3e-4, 1.5e-3, 8e-3]}}
      - *vamp
      - *oracle
