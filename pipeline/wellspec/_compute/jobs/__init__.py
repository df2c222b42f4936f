"""Batch jobs that run workers: their settings, their script, and keeping the right number of them alive."""

from wellspec._compute.jobs.address import scheduler_address
from wellspec._compute.jobs.fleet import JobFleet
from wellspec._compute.jobs.script import JOBS_FOLDER, job_script
from wellspec._compute.jobs.settings import ClusterSettings, load_cluster

__all__ = ["JOBS_FOLDER", "ClusterSettings", "JobFleet", "job_script", "load_cluster", "scheduler_address"]
