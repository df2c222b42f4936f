"""The output folders of Cell Ranger, STARsolo and Parse."""
