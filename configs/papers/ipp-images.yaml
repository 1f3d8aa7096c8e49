# Ghayem, Sadeghi, Babaie-Zadeh, Chatterjee, Skoglund and Jutten, "Sparse Signal Recovery Using Iterative Proximal
# Projection", table III and figure 11. For the paper's pictures, or your own:
#   torchcs compare ipp-images --set "sweep.picture=[house.tif, barbara.tif, monarch.tif]"
version: 1
title: IPP on blocks of a picture
problem: {columns: raw}
image: {block: 8, overlap: true, centre: true}
sweep: {picture: [photograph]}
trials: 5  # Each has its own matrix.
measures: [psnr]
methods:
  # With a momentum set, ipp takes the published steps. Here the limit ends it, once the picture has stopped changing.
  - &paper {method: ipp, options: {momentum: 0.85, max_iter: 150}}
  - &still {method: ipp, label: "ipp, w = 0", options: {momentum: 0, max_iter: 150}}
cases:
  - {name: ratio 0.1, image: {ratio: 0.1}}
  - {name: ratio 0.2, image: {ratio: 0.2}}
  - {name: ratio 0.3, image: {ratio: 0.3}}
  - {name: ratio 0.4, image: {ratio: 0.4}}
  - name: ratio 0.1, means left in
    image: {ratio: 0.1, centre: false}
    methods:
      - *paper
      - &weighted
        method: ipp
        label: ipp, weighted
        tell: [weights]
        options: {momentum: 0.85, penalty: soft}
    trials: 10
  - {name: "ratio 0.4, means left in", image: {ratio: 0.4, centre: false}, methods: [*paper, *weighted]}
  - name: 16×16 blocks without overlap, a true 0.4 for each pixel
    image: {ratio: 0.4, block: 16, overlap: false, centre: false}
    methods: [*paper, *weighted]
  - name: ratio 0.4, the baselines
    image: {ratio: 0.4}
    methods:
      - {method: ipp, label: "ipp, published", options: {published: true, momentum: 0.85}}
      - *paper
      - *still
      - {method: irls, options: {max_iter: 40}}
      - {method: gomp, label: "gomp, published", options: {published: true}}
      - {method: scsa, tell: [noise_std], options: {max_iter: 500}}
      - {method: em-gm-amp, options: {max_iter: 50}}
      - {method: vamp, options: {max_iter: 50}}
      - oracle
    trials: 1
    example: true
