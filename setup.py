from setuptools import find_packages, setup

setup(
    name="tree_perception",
    version="0.1.0",
    packages=find_packages(include=["tree_perception*"]),
    entry_points={"console_scripts": ["tree-perception = tree_perception.cli.main:main"]},
)
