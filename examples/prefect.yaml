# Deployments for a work pool. In the folder that holds this file and the study:
#   prefect work-pool create sweeps --type process
#   prefect deploy --all
#   prefect worker start --pool sweeps
# The Prefect worker is the study's driver. It needs rarecore, the study's files, and the store's
# credentials in its own environment: never put those here.
name: sweeps

pull:
  - prefect.deployments.steps.set_working_directory:
      directory: /srv/studies # Where the Prefect worker finds the study

deployments:
  - name: crossing-nightly
    entrypoint: flows.study.study_flow
    work_pool:
      name: sweeps
    concurrency_limit: 1
    schedules:
      - cron: "0 2 * * *"
        timezone: Europe/Paris
    parameters:
      study: crossing.toml
      out: results/crossing.zarr
      add_replicates: 10
      # scheduler: tls://dask.example.org:8786
