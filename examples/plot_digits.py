"""
Classify digits in a pipeline
=============================

``NearestNeighborGPClassifier`` goes in a ``Pipeline`` and ``GridSearchCV`` like any classifier. Its
probabilities pick out the digits that deserve a second look.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.pipeline import make_pipeline

from skgrid import NearestNeighborGPClassifier

X_train, X_test, y_train, y_test = train_test_split(*load_digits(return_X_y=True), random_state=0)
pipeline = make_pipeline(PCA(), NearestNeighborGPClassifier(n_neighbors=32))
search = GridSearchCV(pipeline, {"pca__n_components": [5, 20]}, scoring="neg_log_loss", cv=2)
probabilities = search.fit(X_train, y_train).predict_proba(X_test)
print(search.best_params_, f"Accuracy: {(search.predict(X_test) == y_test).mean():.1%}")

figure, axes = plt.subplots(2, 6, figsize=(9, 4), layout="constrained")
figure.suptitle("The twelve least certain digits, with mistakes in red")
for ax, row in zip(axes.flat, probabilities.max(axis=1).argsort(), strict=False):
    guess = probabilities[row].argmax()
    ax.imshow(X_test[row].reshape(8, 8), cmap="gray_r")
    colour = "black" if guess == y_test[row] else "red"
    ax.set_title(f"{guess}: {probabilities[row, guess]:.0%}", color=colour)
    ax.set(xticks=[], yticks=[])
plt.show()
