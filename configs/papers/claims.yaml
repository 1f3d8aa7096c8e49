# The claims of the five papers that need more trials than their own configs have. The methods are the published forms.
version: 1
title: The papers' close claims
trials: 100
tuning_trials: 8
cases:
  - name: ADMM-MCP, figure 3
    problem: {m: 80, n: 512, sparsity: 15, matrix: sign, signal: sign, noise_std: 0.001}
    trials_per_matrix: 20
    sweep: {options.max_iter: [100, 300]}
    methods: [{method: admm-mcp, tell: [sparsity], options: {published: true}}]
    measures: [success, median_nmse_db]
  - &lca
    name: LCA-ADMM, figure 4
    problem: {m: 100, n: 256, columns: raw, noise_std: 0.5}
    sweep: {sparsity: [10, 30]}
    methods:
      - &lca-admm {method: lca-admm, options: {published: true}}
      - &rsl0 {method: rsl0, tell: [noise_std], options: {published: true}}
      - vamp
      - oracle
    measures: [relative_error]
  - <<: *lca
    name: LCA-ADMM, figures 5 and 6
    problem: {n: 256, columns: raw, sparsity: 20, noise_std: 0.5}
    sweep: {m: [200, 400]}
  - name: LCA-ADMM, table 1
    problem: {m: 60, n: 100, columns: raw, sparsity: 10, noise_std: 0.5}
    sweep: {options.max_iter: [200]}
    methods:
      - *lca-admm
      - *rsl0
      - {method: lasso, options: {published: true, lam: 5}}
      - &irls {method: irls, options: {published: true}}
    measures: [cpu_seconds]
    batch_size: 1
  - name: MADMM, figure 5
    problem: {m: 20, n: 100, alphabet: [-5, -4, -3, -2, -1, 0, 1, 2, 3, 4, 5]}
    sweep: {sparsity: [3, 5]}
    dtype: float64
    tolerance: 0
    methods:
      - {method: madmm, tell: [alphabet], options: {published: true, max_iter: 2000}}
      - {method: lasso, options: {published: true, lam: 0.01, rho: 1, tol: 1e-12, max_iter: 2000}, round: true}
    measures: [success]
  - name: MADMM, figure 9
    problem: {m: 20, n: 100, matrix: localisation, sparsity: 4, alphabet: [0, 1], noise_std: 10}
    precondition: rows
    dtype: float64
    trials: 400
    methods:
      - {method: madmm, tell: [alphabet], options: {published: true, lam: 1e-3, tol: 1e-8, max_iter: 4000, rounded: false}}
      - {method: lasso, options: {published: true, lam: 1e-3, rho: 1, tol: 1e-8, max_iter: 4000}}
    measures: [localisation_error, iterations]
  - name: IPP, figures 8 and 9
    problem: {m: 400, n: 1000, columns: raw, sparsity: 210}
    tolerance: 1e-3
    trials_per_matrix: 20
    methods: [&ipp {method: ipp, options: {published: true}}, *irls]
    measures: [success]
  - name: IPP, table I
    problem: {m: 400, n: 1000, columns: raw}
    sweep: {sparsity: [150, 200]}
    precondition: columns
    dtype: float64
    tolerance: 1e-10  # −200 dB
    trials: 30
    trials_per_matrix: 6
    methods: [*ipp, {method: gomp, tell: [noise_std], options: {published: true}}, {method: em-gm-amp, options: {published: true}}]
    measures: [success, median_nmse_db, cpu_seconds]
  - name: LqLA-ADMM, figure 1
    problem: {m: 200, n: 512, matrix: orthonormal, unit_norm: true, sparsity: 30, noise: mixture, snr_db: 30}
    trials_per_matrix: 20
    methods:
      - {method: lqla-admm, label: ε > 0, options: {published: true}}
      - {method: lqla-admm, label: ε = 0, options: {published: true, smoothing: 0}}
    measures: [converged, iterations, median_nmse_db]
  - name: LqLA-ADMM, figure 2
    problem: {m: 200, n: 512, matrix: orthonormal, unit_norm: true, sparsity: 80, noise: stable, noise_std: 1e-4}
    trials_per_matrix: 20
    sweep: {options.q: [0.2, 0.5, 0.7]}
    methods: [{method: lqla-admm, options: {published: true}, tune: {mu: [0.003, 0.007, 0.015, 0.04, 0.1, 0.25]}, tune_on: truth}]
    measures: [success]
