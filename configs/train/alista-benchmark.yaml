# The ALISTA benchmark at 40 dB: six networks, three trainings each, all on the same signals. The matrix and the test
# signals are generated. For the authors' own, add --data.A alista_A.mat --data.test_x alista_xtest.npy.
version: 1
networks:
  ADMM-MCP: {method: admm-mcp, depth: 16}
  IPP: {method: ipp, depth: 16}
  ALISTA: {method: alista, depth: 16}
  LISTA-CPSS: {method: lista-cpss, depth: 16}
  LAMP: {method: lamp, depth: 16}
  LISTA: {method: lista, depth: 16}
seeds: 3
data:
  problem: {m: 250, n: 500, columns: unit, snr_db: 40}
  batch_size: 64
  test_size: 1000
model: {lr: 0.03}
trainer: {max_steps: 500}
baselines: {fista: {}, vamp: {}}
