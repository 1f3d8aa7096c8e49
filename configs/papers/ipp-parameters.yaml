# Ghayem, Sadeghi, Babaie-Zadeh, Chatterjee, Skoglund and Jutten, "Sparse Signal Recovery Using Iterative Proximal
# Projection", figures 4 to 7. With any of its parameters set, ipp takes the published steps and only stops sooner.
version: 1
title: The parameters of IPP
problem: {m: 400, n: 1000, columns: raw}
trials: 8
trials_per_matrix: 20
measures: [nmse_db]
sweep: {sparsity: [160, 180, 200]}
cases:
  - name: SCAD's a, without noise
    methods: &transitions
      - {method: ipp, label: a = 3.7, tell: [noise_std], options: {a: 3.7}}
      - {method: ipp, label: a = 10, tell: [noise_std], options: {a: 10}}
      - &default {method: ipp, label: "ipp (SCAD, w = 0.95)", tell: [noise_std], options: {momentum: 0.95}}
      - {method: ipp, label: a = 40, tell: [noise_std], options: {a: 40}}
  - name: the momentum w, without noise
    methods: &momenta
      - &none {method: ipp, label: w = 0, tell: [noise_std], options: {momentum: 0}}
      - &half {method: ipp, label: w = 0.5, tell: [noise_std], options: {momentum: 0.5}}
      - *default
  - name: the shrinkage, without noise
    methods: &shrinkages
      - &hard {method: ipp, label: hard, tell: [noise_std], options: {penalty: hard}}
      - &smooth {method: imp-isp, label: SL0 (imp-isp), tell: [noise_std], options: {momentum: 0.95}}
      - *default
      - vamp
  - {name: "SCAD's a, σ = 0.01", problem: &noisy {noise_std: 0.01}, methods: *transitions}
  - {name: "the momentum w, σ = 0.01", problem: *noisy, methods: *momenta}
  - {name: "the shrinkage, σ = 0.01", problem: *noisy, methods: *shrinkages}
  - name: float64
    dtype: float64
    sweep: {sparsity: [150, 200]}
    methods:
      - {method: ipp, label: "ipp, published", options: {published: true}}
      - *default
      - *none
      - *half
      - *hard
      - *smooth
      - vamp
      - oracle
    measures: []
    curves: [nmse_db]
    trials: 5
